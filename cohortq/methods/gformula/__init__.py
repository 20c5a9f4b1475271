"""The parametric g-formula (Robins 1986), as Keil and others used it for limits on silica.

1, 2. Fit a model for each time-varying variable and each cause of death: `equations`, `fitting`.
3.    Start pseudo-people from the first rows at risk, with their history: `population`.
4.    Draw the variables period by period, under each strategy: `drawing`, `loop`.
5.    Carry survival probabilities, and turn the population's hazards into risks: `reporting`.
"""
