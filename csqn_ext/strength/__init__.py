"""How hard the old tasks hold on: λ, the kept samples, and the drift budget."""
