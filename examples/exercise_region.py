"""Where to exercise an American put on the worse of two assets. Needs the "plot" extra."""

import merton_gpu as mg

model = mg.Merton(
    sigma=(0.20, 0.25),
    rho=0.4,
    rate=0.06,
    jump_intensity=0.5,
    jump_mean=(-0.10, -0.10),
    jump_vol=(0.15, 0.15),
    jump_rho=0.5,
)
option = mg.Option(payoff="put-on-min", strike=100, maturity=1, exercise="american")

surface = mg.solve(option, model, region=((50, 150), (50, 150)), tol=3e-3)
surface.plot("exercise_region.png")

boundary = surface.s1[surface.exercise_region[:, -1]].max()
print(f"With s2 = 150, exercise once s1 is below about {boundary:.0f}. See exercise_region.png.")
