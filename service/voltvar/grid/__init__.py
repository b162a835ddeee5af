"""The network model, its importers, power flow and sensitivities."""
