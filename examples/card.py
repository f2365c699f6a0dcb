"""The return to schooling, with college proximity as the instrument (Card 1995). White errors."""

from linearmodels.datasets import card

from weakiv import IVModel

results = IVModel(
    y1="lwage",
    y2="educ",
    X="exper + expersq + black + smsa + south",
    Z="nearc2 + nearc4",
    data=card.load(),
    cov_type="HC1",
).fit()

print(results.summary())
print()
print(results.test(0.0, method="CIL"))
print()
print(results.estimates.round(4))
