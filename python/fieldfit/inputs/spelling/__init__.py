"""How people and conventions spell names, units, numbers and dates."""
