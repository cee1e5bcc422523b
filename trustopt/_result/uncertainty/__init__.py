"""How well a result is determined: the inverse Hessian, the covariance, profiles and their summary."""
