# The same images as each method recovers them.
cases:
  - {data: mnist, basis: identity, skip: [natural]}
  - {data: faces, basis: pca, size: 32, skip: [mnist-damping, mnist]}
  - {data: cifar10, basis: db4, skip: [mnist-damping, mnist]}
methods: [ep, paper, fixed, omp, sbl, map-omp, gibbs, lamp,
  rlphcs, struct-omp, gcosamp, mbcs-lbp, pairwise-mrf, oracle, mnist, natural, mnist-damping]
rates: [0.3]
snrs: [30]
count: 10
figures: [grid, bars]
