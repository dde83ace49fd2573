"""sSVN particles fit a mixture to the posterior, which then proposes independence steps.

Every component can be drawn from and has a normalised density. Where the mixture covers the
posterior poorly, local steps take over.
"""
