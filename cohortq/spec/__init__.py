"""Study specs: their keys, and reading them from TOML."""
