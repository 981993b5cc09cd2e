"""Stress a book held in pandas. Needs the "files" extra."""

from pathlib import Path

import pandas as pd

import merton_gpu as mg

book = pd.read_csv(Path(__file__).with_name("book.csv"), index_col="id").drop(columns="desk")
crashed = book.assign(s1=0.9 * book.s1, s2=0.9 * book.s2)

today, after = (mg.price_frame(frame, tol=1e-2).price for frame in (book, crashed))
print(pd.DataFrame({"today": today, "after a 10% fall": after}).round(2))
