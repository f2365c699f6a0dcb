"""``inference="bootstrap"``: the usual tests, with p-values from a restricted wild bootstrap.

At a null value, each draw flips the signs of the residuals, re-estimates the reduced form and its
covariance as the fit did, and computes the test's usual p-value. The data's usual p-value is then
ranked among those. This is prepivoting (Beran 1988), with the null imposed on the residuals as in
Davidson and MacKinnon (2010).
"""
