# Stands in for the Makefile of BridgeStan: builds model.c with the mean that the program names.
%_model.so: %.stan
	echo $< >> builds.log
	sleep 0.5
	cc -shared -fPIC -DMINOR=9 -DMEAN=$$(sed -n 's/.*normal(\([0-9]*\),.*/\1/p' $<) model.c -o $@
