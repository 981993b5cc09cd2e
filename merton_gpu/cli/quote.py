"""merton-gpu quote."""

import json
import math
from argparse import Namespace

from ..book.columns import GREEK_ERRORS, RESULTS, SENSITIVITIES
from ..book.rows import quote_result, sensitivity_result
from ..driver import series
from ..driver.quoting import quote_all
from ..quote import Quote
from ..risk import Sensitivities, sensitivities_of_all
from .common import contract_of, settings_of
from .terminal import say, shown


def run(arguments: Namespace) -> bool:
    contract, settings = contract_of(arguments), settings_of(arguments)
    (quote,) = quote_all([contract], settings)
    axes = len(contract.spot)
    fields = dict(zip(RESULTS[axes] + GREEK_ERRORS * arguments.greek_errors, quote_result(quote, axes), strict=False))
    results: list[Quote | Sensitivities] = [quote]
    if arguments.sensitivities:
        (risk,) = sensitivities_of_all([contract], settings)
        fields |= zip(SENSITIVITIES[axes], sensitivity_result(risk, axes), strict=True)
        results.append(risk)
    budget = quote.budget._asdict() if quote.budget and math.isfinite(quote.error) else {}
    if arguments.json:
        whole = ("converged", "delta", "gamma", "backend", "nodes", "steps")
        print(json.dumps(fields | {name: getattr(quote, name) for name in whole} | {"budget": budget}, indent=2))
    else:
        for name, value in fields.items():
            if name not in ("status", "message"):
                print(f"{name:<17}{shown(value, 2 if name.endswith('error') else 9 if name == 'price' else 6)}")
            for part, error in budget.items() if name == "error" and arguments.error_budget else ():
                print(f"  {part:<15}{shown(error, 2)}")
        what_ran = f"{quote.backend}, {' x '.join(map(str, quote.nodes))} nodes, {quote.steps} steps"
        what_ran = what_ran if quote.backend != series.BACKEND else quote.backend
        print(f"{'status':<17}{fields['status']} ({what_ran})")
    for problem in dict.fromkeys(result.message for result in results if result.message):
        say(f"warning: {problem}")
    return all(result.converged for result in results)
