"""G-estimation of structural nested failure time models (Robins 1992; Picciotto and others 2012).

At the true effect psi, what would have happened without exposure says nothing about exposure, given the past.
Only exposure is modelled, and only where it can vary, so people off work need no chance of being exposed.
"""
