from benchmarks.samplers.compare import main

main()
