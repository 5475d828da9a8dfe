"""The few levels and tolerances that all tests and checks share. docs/constants.md varies them."""

# A test that runs once in an estimate acts at this p-value, and so errs once in a thousand.
CERTAIN = 1e-3
# A test that runs in every fold, or whose tails are heavier than its theory's, acts at this one.
STRICT = 1e-4
# A chi-square test leaves out the cells in which it expects fewer counts than this.
LEAST_EXPECTED = 5
# A normal variable lies so many standard errors from zero about as seldom as that.
SIGMAS = 4
# A larger field is kept at this p-value. A needless feature adds only a little scatter, while a
# missing one biases the rate, so weak evidence is enough.
TO_GROW = 0.15

# A share of the rate that is below the error of most estimates, and one that is worth a warning.
NEGLIGIBLE, MATERIAL = 0.02, 0.05
# The interval allows for a systematic error up to this. A larger one is itself a guess.
MOST_SYSTEMATIC = 0.06

# What rounding leaves of a sum of unit size, with a margin, in float32 and in float64.
SINGLE, DOUBLE = 1e-6, 1e-12
# These stand in for zero in a denominator, in float64 and in float32.
TINY, TINY_SINGLE = 1e-300, 1e-30
