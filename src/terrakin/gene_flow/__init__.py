"""The migration map: where gene flow is low or high, with no layers."""
