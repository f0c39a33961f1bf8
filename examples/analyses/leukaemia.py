import numpy as np
import pandas as pd

import minippl as mp


@mp.model
def remission(table, width=1.0):
    pair, drug = mp.index("pair", table["pair"]), table["treat"] == "6-MP"
    base, spread = mp.sample("base", mp.Normal(2.5, 1)), mp.sample("spread", mp.HalfNormal(0.5))
    level = mp.sample("level", mp.Normal(base, spread), dims="pair")
    gain = mp.sample("gain", mp.Normal(0, width)) if width else 0
    weeks = mp.Weibull(np.exp(level[pair] + gain * drug), mp.sample("shape", mp.LogNormal(0, 0.5)))
    ends = table["time"].where(table["cens"] == 1, np.inf) if "time" in table else None
    mp.observe("weeks", weeks, None if ends is None else mp.between(table["time"], ends))


table = pd.read_csv("examples/analyses/leukaemia.csv")
mp.plot_predictive(remission(table), seed=1).savefig("leukaemia-prior.png")
fit, same = remission(table).fit(seed=1), remission(table, 0).fit(seed=1)
mp.plot_predictive(fit, by=table["treat"], seed=1).savefig("leukaemia-check.png")
print(fit, mp.compare({"drug": fit, "no effect": same}, by="loo"), sep="\n")
print(mp.bayes_factor(fit.evidence(seed=1), same.evidence(seed=1)))
new = pd.DataFrame({"pair": [1, 22, 22], "treat": ["6-MP", "6-MP", "control"]})
print(np.median(fit.predict(remission(new), seed=1)["weeks"], axis=(0, 1)))
