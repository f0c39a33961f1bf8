import pandas as pd

import minippl as mp


@mp.model
def penguins(table, width=500):
    species = mp.index("species", table["species"])
    flipper = mp.standardize("flipper", table["flipper_length_mm"])
    spread = mp.sample("spread", mp.Gamma(3, 0.01))
    level = mp.sample("level", mp.Normal(4200, spread), dims="species")
    slope = mp.sample("slope", mp.Normal(0, width)) if width else 0
    noise = mp.sample("noise", mp.HalfNormal(500))
    mp.observe("mass", mp.Normal(level[species] + slope * flipper, noise), table.get("body_mass_g"))


table = pd.read_csv("examples/analyses/penguins.csv").dropna(subset="body_mass_g")
mp.plot_predictive(penguins(table), seed=1).savefig("penguins-prior.png")
fit = penguins(table).fit(seed=1)
mp.plot_predictive(fit, by=table["species"], seed=1).savefig("penguins-check.png")
print(fit, mp.compare({"flipper": fit, "none": penguins(table, 0).fit(seed=1)}, by="loo"), sep="\n")
print(mp.bayes_factor(penguins(table), penguins(table, 0), seed=1))
new = pd.DataFrame({"species": ["Gentoo", "Macaroni"], "flipper_length_mm": [225, 200]})
print(fit.predict(penguins(new), seed=1)["mass"].mean(axis=(0, 1)))
