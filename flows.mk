.PHONY: campaigns serve rollback

campaigns serve: $(READY)
	@$(BIN)/python -m flows $@

# To the version that the champion replaced, or: make rollback VERSION=3
rollback: $(READY)
	@$(BIN)/python -m flows rollback $(if $(filter command line,$(origin VERSION)),"$$VERSION")
