"""The seven schemes on the paper's grid, each against a solve with many more steps."""

import merton_gpu as mg

model = mg.Merton(
    sigma=(0.3, 0.3), rho=0.5, rate=0.05, jump_intensity=2, jump_mean=(-0.5, 0.3), jump_vol=(0.4, 0.1), jump_rho=-0.6
)
option = mg.Option(payoff="put-on-min", strike=40, maturity=0.5)


def price(scheme: str, steps: int) -> float:
    method = mg.Method.paper(scheme=scheme, nodes=50, steps=steps, s_max=1200, jump_mesh="fast")
    return mg.price(option, model, spot=(36, 44), method=method).price


settled = price("mcs2", 1000)
for scheme in ("cnfe", "cnfi", "ietr", "cnab", "mcs", "mcs2", "sc2a"):
    print(f"{scheme:5}", *(f"{price(scheme, steps) - settled:10.1e}" for steps in (20, 40, 80)))
