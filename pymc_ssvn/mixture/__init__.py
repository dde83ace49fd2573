"""sSVN particles fit a mixture to the posterior, which proposes independence steps."""
