import pandas as pd

import minippl as mp


@mp.model
def herds(table, width=1.0):
    herd, period = mp.index("herd", table["herd"]), mp.standardize("period", table["period"])
    base, spread = mp.sample("base", mp.Normal(-2, 1)), mp.sample("spread", mp.HalfNormal(1))
    level = mp.sample("level", mp.Normal(base, spread), dims="herd")
    trend = mp.sample("trend", mp.Normal(0, width)) if width else 0
    cases = mp.Binomial(table["size"], logits=level[herd] + trend * period)
    mp.observe("cases", cases, table.get("incidence"))


table = pd.read_csv("examples/analyses/herds.csv")
mp.plot_predictive(herds(table), seed=1).savefig("herds-prior.png")
fit = herds(table).fit(seed=1)
mp.plot_predictive(fit, seed=1).savefig("herds-check.png")
mp.plot_predictive(fit, stat="mean", by=table["herd"], seed=1).savefig("herds-means.png")
print(fit, mp.compare({"trend": fit, "steady": herds(table, 0).fit(seed=1)}, by="loo"), sep="\n")
print(mp.kfold(herds, table, folds=5, groups="herd", seed=1))
factors = mp.plot_bayes_factor(lambda w: herds(table, w), herds(table, 0), [0.1, 0.5, 5], seed=1)
factors.savefig("herds-widths.png")
new = pd.DataFrame({"herd": [1, 16], "period": [5, 1], "size": [20, 20]})
print(fit.predict(herds(new), seed=1)["cases"].mean(axis=(0, 1)))
