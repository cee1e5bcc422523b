"""A primal-dual interior method with a trust region (Nocedal and Wright, 2006, chapter 19)."""
