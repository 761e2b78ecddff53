# PSNR against the noise level.
cases:
  - {data: mnist, basis: identity, skip: [natural]}
  - {data: faces, basis: pca, size: 32, skip: [mnist]}
  - {data: cifar10, basis: db4, skip: [mnist]}
methods: [ep, paper, fixed, omp, sbl, map-omp, gibbs, lamp,
  rlphcs, struct-omp, gcosamp, mbcs-lbp, pairwise-mrf, oracle, mnist, natural]
rates: [0.3]
snrs: [5, 10, 20, 30]
count: 10
figures: [snr]
