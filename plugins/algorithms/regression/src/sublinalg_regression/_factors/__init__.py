"""What solvers and checks both work with: small factors of A, and the iterations around them."""
