"""Products that are written forwards as rules, and the compiler that turns them into claims."""
