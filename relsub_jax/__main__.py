from relsub_jax._cli.main import main

main()
