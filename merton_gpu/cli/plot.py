"""merton-gpu plot."""

import warnings
from argparse import Namespace

from ..contracts.payoffs import PAYOFFS, SUM
from ..errors import AccuracyWarning, InputError
from ..option import coefficients
from ..plots.figures import check_format
from ..pricing import solve
from .common import contract_of, settings_of
from .terminal import say

# A picture cannot show more.
_SLACK = 5.0


def run(arguments: Namespace) -> bool:
    path, settings = check_format(arguments.output), settings_of(arguments)
    contract = contract_of(arguments, s1=0.0, s2=0.0)
    option = contract.option
    if arguments.region:
        region = [arguments.region[:2], arguments.region[2:]]
    else:
        weights = [abs(a) for a in coefficients(option)]
        if PAYOFFS[option.payoff].combine == SUM and "spread" not in option.payoff:
            weights = [sum(weights)] * len(weights)
        centres = [
            spot or abs(option.strike) / (weight or 1) for spot, weight in zip(contract.spot, weights, strict=True)
        ]
        if not all(centres):
            raise InputError("--region", None, "is needed when the strike is zero, unless --s1 and --s2 are given")
        region = [(0.5 * centre, 1.5 * centre) for centre in centres[:2]]
    region += [(third, third) for third in contract.spot[2:]]
    size = contract.terms.scale(tuple(high for _, high in region))
    tol = arguments.tol or (arguments.relative_tol or _SLACK * contract.usual_tolerance) * size
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        surface = solve(
            contract.terms,
            contract.model,
            region,
            tol=tol,
            method=settings.method,
            backend=settings.backend,
            workers=settings.workers,
        )
    surface.plot(path)
    say(f"wrote {path}" if surface.converged else f"warning: wrote {path}, but {surface.message}")
    return surface.converged
