# SPDX-License-Identifier: GPL-2.0
#
# The commands for people. What the kernel's build system reads is in Kbuild.

KDIR ?= /lib/modules/$(shell uname -r)/build
SPHINXBUILD ?= tools/vm/enter sphinx-build

.PHONY: modules modules_install clean check-kernel demo serve test test-long test-debug test-debug-quick \
	test-debug-long lint selftests bench setup deb test-deb fuzz remove-cache htmldocs mandocs help

modules modules_install: check-kernel
	$(MAKE) -C "$(KDIR)" M="$(CURDIR)" $@

check-kernel:
	@tools/check-kernel "$(KDIR)"

# By hand, because "make M=... clean" needs a kernel tree and walks into cargo's products.
clean:
	rm -rf target Documentation/output rust/kernel_ext/bindings/generated.rs
	find . -name .git -prune -o -type f \( -name '*.o' -o -name '*.ko' -o -name '*.mod' \
		-o -name '*.mod.c' -o -name '*.rmeta' -o -name '.*.cmd' -o -name '.*.d' \
		-o -name Module.symvers -o -name modules.order \) -exec rm {} +

demo:
	@tools/vm/demo

serve:
	@tools/vm/serve "$(DISK)"

# make reports a failure after the last line of the command; .ci/run avoids that.
test:
	@tools/vm/enter tools/testing/all

test-long:
	@tools/testing/selftests/rnvmet/run --long

test-debug:
	@tools/testing/selftests/rnvmet/run --debug $(TESTS)

test-debug-quick:
	@tools/testing/selftests/rnvmet/run --debug --quick $(TESTS)

test-debug-long:
	@tools/testing/selftests/rnvmet/run --debug --long

lint:
	@tools/vm/enter tools/testing/lint

selftests:
	@tools/testing/selftests/rnvmet/run $(TESTS)

fuzz:
	@tools/vm/enter tools/testing/fuzz/run --seconds $(or $(FUZZ_SECONDS),600) $(TESTS)

bench:
	@tools/bench/run
	@tools/bench/run --latency

deb:
	@tools/vm/setup --deb
	@tools/vm/enter tools/packaging/make-deb

test-deb: deb
	@tools/vm/enter tools/testing/packages/run

htmldocs mandocs:
	@$(SPHINXBUILD) -M $(@:docs=) Documentation Documentation/output -q -E -W --keep-going
	@echo 'It is in Documentation/output/$(@:docs=).'

setup:
	@tools/vm/setup

remove-cache:
	@tools/vm/setup --remove

help:
	@echo 'Against a kernel tree of your own (KDIR, by default that of the running kernel):'
	@echo '  make [KDIR=DIR]        build rnvmet.ko'
	@echo '  make modules_install   install it'
	@echo '  make clean             remove what was built in the checkout'
	@echo
	@echo 'In a cached Debian build root and a QEMU guest; these need root:'
	@echo '  make demo              export a disk, keep a file system on it and check it'
	@echo '  make serve DISK=IMAGE  export IMAGE on 127.0.0.1:4420 until interrupted'
	@echo '  make test              run the linters, the native tests and the selftests'
	@echo '  make test-long         run the selftests that make test leaves out'
	@echo '  make test-debug-quick  test teardown, faults and failover with KASAN, lockdep and kmemleak'
	@echo '  make test-debug [TESTS=NAMES]  run the selftests of make test, or those named, likewise'
	@echo '  make test-debug-long   run the selftests of make test-long likewise'
	@echo '  make lint              run the linters alone'
	@echo '  make selftests [TESTS=NAMES]  run the selftests of make test, or those named'
	@echo '  make fuzz [FUZZ_SECONDS=N] [TESTS=NAMES]  run each fuzz target for ten minutes'
	@echo '  make bench             compare rnvmet with nvmet'
	@echo '  make deb               build the Debian packages in target/deb'
	@echo '  make test-deb          install them on a clean Debian, boot it, and remove them'
	@echo '  make htmldocs          build the manual; mandocs builds the man page'
	@echo '  make setup             make the cache now, and not on first use'
	@echo '  make remove-cache      remove it ($(or $(RNVMET_CACHE),/var/cache/rnvmet))'
	@echo 'RNVMET_LINUX=7.2 takes that kernel in place of 7.3.'
