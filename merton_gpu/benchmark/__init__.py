"""`merton-gpu benchmark`: the cores beside a card, under a limit on time."""
