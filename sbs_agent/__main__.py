from sbs_agent.cli import main

main()
