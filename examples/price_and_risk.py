"""One option under each exercise style, with its Greeks and sensitivities."""

import merton_gpu as mg

model = mg.Merton(
    sigma=(0.12, 0.15),
    rho=0.30,
    rate=0.05,
    jump_intensity=0.6,
    jump_mean=(-0.10, 0.10),
    jump_vol=(0.17, 0.13),
    jump_rho=-0.20,
)

for exercise, dates in (("european", ()), ("bermudan", (0.25, 0.5, 0.75)), ("american", ())):
    option = mg.Option(payoff="put-on-min", strike=100, maturity=1, exercise=exercise, exercise_times=dates)
    quote = mg.price(option, model, spot=(90, 110), tol=2e-3)
    risk = mg.sensitivities(option, model, spot=(90, 110), tol=1e-2)
    print(f"{exercise}: {quote.price:.3f} ± {quote.error:.0e}")
    print(f"  delta {quote.delta[0]:.3f}, {quote.delta[1]:.3f}; theta {quote.theta:.2f} a year")
    print(f"  a point of volatility is worth {risk.sigma[0] / 100:.3f}, {risk.sigma[1] / 100:.3f}")
