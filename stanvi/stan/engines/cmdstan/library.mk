# This builds a model's library in the folder WORK, with the settings of the CmdStan in which make
# is run. CmdStan's own makefile is not read, since it would write there, and may download.
# No target is a file, so that the folders may have spaces in their names. ADAPTER is this one.

-include make/local

# Of make/local's settings, these would need other libraries, or let a wrong index end Python.
override STAN_MPI :=
override STAN_OPENCL :=
override STAN_NO_RANGE_CHECKS :=
# TBB is not linked. The first line leaves out the rules that would build it.
TBB_LIB ?= unused
override LDFLAGS_TBB :=
override LDLIBS_TBB :=

STAN ?= stan/
MATH ?= $(STAN)lib/stan_math/
RAPIDJSON ?= $(firstword $(wildcard $(STAN)lib/rapidjson_*))
INC_FIRST ?= -I $(STAN)src -I $(RAPIDJSON)

# On Windows the first of these files writes a note in $(MATH)make, so WORK takes that place.
MATH_SOURCES := $(MATH)
override MATH := "$(WORK)"/
include $(MATH_SOURCES)make/compiler_flags
override MATH := $(MATH_SOURCES)
include $(MATH)make/libraries

SHARED := -fPIC -fvisibility=hidden
ifeq ($(OS),Windows_NT)
  # A large model has too many sections otherwise. Stan's flags link the C++ library statically.
  SHARED := -Wa,-mbig-obj
else ifeq ($(OS),Linux)
  # Python may have loaded an older libstdc++ than the compiler's, as it has with conda's compiler.
  # So the library has a copy, where there is one to link, and shares no symbols with another.
  ifneq ($(wildcard $(shell $(CXX) -print-file-name=libstdc++.a)),)
    LINKING := -static-libstdc++ -static-libgcc -Wl,-Bsymbolic
  endif
  LINKING += -pthread -Wl,--exclude-libs,ALL -Wl,-z,defs -Wl,--gc-sections -s
endif
LINK = $(LINK.cpp) -shared $(LINKING) -o "$(WORK)/model.so" "$(WORK)/adapter.o" "$(WORK)/json_reader.o"

# CmdStan's archives of its solvers may be unbuilt, or unfit for a shared library.
SOLVER_OBJECTS := $(sort $(SUNDIALS_CVODES) $(SUNDIALS_IDAS) $(SUNDIALS_KINSOL) $(SUNDIALS_NVECSERIAL))
SOLVERS := $(SOLVER_OBJECTS:.o=.fresh)
solver_object = "$(WORK)/$(notdir $(1:.fresh=.o))"

.PHONY: compiler translation adapter json_reader library library_with_solvers $(SOLVERS)

compiler:
	echo $(CXX)
	$(CXX) --version

translation:
	bin/stanc$(EXE) $(STANCFLAGS) --filename-in-msg=model.stan --o="$(WORK)/model.hpp" "$(WORK)/model.stan"

adapter json_reader:
	$(COMPILE.cpp) $(SHARED) $(INTERFACE) -iquote "$(WORK)" -w -o "$(WORK)/$@.o" "$(ADAPTER)/$@.cpp"

library:
	$(LINK) $(wildcard $(SUNDIALS_TARGETS)) $(LDLIBS)

library_with_solvers: $(SOLVERS)
	$(LINK) $(foreach solver,$(SOLVERS),$(call solver_object,$(solver))) $(LDLIBS)

$(SOLVERS):
	$(CXX) -x c -c -w -O2 $(SHARED) $(CXXFLAGS_OS) $(CPPFLAGS_SUNDIALS) $(INC_SUNDIALS) -include $(SUNDIALS)/include/stan_sundials_printf_override.hpp -o $(call solver_object,$@) $(@:.fresh=.c)
