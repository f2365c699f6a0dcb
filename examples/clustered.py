"""Card's model with errors clustered by region of residence in 1966 and urban status.

That makes only 18 clusters, which is too few for the default inference: fit() warns, and
inference="auto" turns to a wild bootstrap.
"""

from linearmodels.datasets import card

import weakiv

data = card.load()
data["region"] = data.filter(like="reg66").idxmax(axis=1)
data["area"] = data["region"] + data["smsa66"].map({0: " rural", 1: " urban"})

model = weakiv.IVModel.from_formula(
    "lwage ~ exper + expersq + black + smsa | region | educ ~ nearc2 + nearc4", data, groups="area"
)
plug_in, auto = model.fit(), model.fit(inference="auto")

print(auto.summary())
print()
print(weakiv.table({"default": plug_in, "auto": auto}))
