"""The search for a short rule that explains a factor's shares. `rulenmf.inference` tests what it finds."""
