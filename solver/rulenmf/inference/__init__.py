"""Statistical tests of fitted factors. docs/verdicts.md has the methods."""
