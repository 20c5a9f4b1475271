"""A target trial that starts in every period (Hernán and others 2008; Danaei and others 2013).

`trials` finds where each starts and ends, `weights` weights their rows, and `model` fits one pooled logistic model
to them all. `risks` standardises its predictions. The trials' rows, which number about the square of the data's, are
never built.
"""
