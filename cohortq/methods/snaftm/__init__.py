"""The structural nested accelerated failure time model: the unexposed lifetime is H = integral of exp(psi * A).

H is not known for those alive at the end of follow-up K. So it gives way to Delta = min(H, K * least), where
`least` is the least that exp(psi * A) can be: artificial censoring. Delta is known for everybody.
"""
