# PSNR and runtime against the sampling rate.
cases:
  - {data: mnist, basis: identity, skip: [natural]}
  - {data: faces, basis: pca, size: 32, skip: [mnist]}
  - {data: cifar10, basis: db4, skip: [mnist]}
methods: [ep, paper, fixed, omp, sbl, map-omp, gibbs, lamp,
  rlphcs, struct-omp, gcosamp, mbcs-lbp, pairwise-mrf, oracle, mnist, natural]
rates: [0.2, 0.25, 0.3, 0.35, 0.4]
snrs: [30]
count: 10
figures: [rate, time]
