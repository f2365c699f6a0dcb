"""The return to schooling, with college proximity as the instrument (Card 1995). White errors."""

from linearmodels.datasets import card

from weakiv import IVModel

formula = "lwage ~ exper + expersq + black + smsa + south | educ ~ nearc2 + nearc4"
results = IVModel.from_formula(formula, card.load()).fit(inference="auto")

print(results.summary())
print()
print(results.test(0.0))
print()
print(results.estimates.round(4))
