"""One array-based tree search, with rules that make it PFT-DPW or POMCPOW, ICVaR or not.

`rounds.simulate` runs K paths at once, in three phases: `descent` only reads the tree, `growth`
plays out the paths that left it, and `backup` writes. Keeping reads and writes apart lets
XLA update the tree in place; otherwise it copies the tree at every step.
"""
