"""From the term sheet of a Phoenix autocallable to its price, and its delta near the knock-in. Needs "plot"."""

import numpy as np
from matplotlib.figure import Figure

import merton_gpu as mg

note = mg.WorstOfNote(
    notional=100,
    initial=(4870.5, 33.12),
    maturity=0.5,  # What is left of it.
    observation_times="quarterly",
    coupon=0.02,  # Paid if both are at 70% or more, with any that were missed.
    coupon_level=0.7,
    memory=True,
    call_level=1.0,  # Repaid early if both are at 100% or more.
    knock_in=0.6,  # Once either has traded at 60%, the holder bears the worse one's loss.
    knock_in_times="continuous",
)
model = mg.Merton(
    sigma=(0.18, 0.30),
    rho=0.6,
    rate=0.03,
    dividend=(0.02, 0.01),
    jump_intensity=0.6,
    jump_mean=(-0.11, -0.16),
    jump_vol=(0.08, 0.15),
    jump_rho=0.7,
)

quote = mg.price(note, model, spot=(4400, 24.5), tol=1e-2)
print(f"Price {quote.price:.2f} ± {quote.error:.0e}, deltas {quote.delta[0]:.5f} and {quote.delta[1]:.3f}")

surface = mg.solve(note, model, region=((4000, 4800), (17, 33)), tol=1e-2)
knock_in = note.knock_in * note.initial[1]
delta = surface.delta[1, np.abs(surface.s1 - 4400).argmin()]

figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.subplots()
for side in (surface.s2 < knock_in, surface.s2 > knock_in * 1.0001):
    axes.plot(surface.s2[side], delta[side], color="C0")
axes.axvline(knock_in, color="C3", linestyle="--", label="knock-in")
axes.set(xlabel="s₂", ylabel="∂v/∂s₂", title="The hedge is sold as the second asset falls through its knock-in")
axes.legend()
figure.savefig("autocallable.png", dpi=110)
print("See autocallable.png.")
