# SPDX-License-Identifier: GPL-2.0

# Kconfig is not read out of tree, so everything that the kernel allows is on.
# Turn a part off on the command line, as in `make CONFIG_RNVMET_TCP=n`.
rnvmet-options := RDMA TCP TCP_TLS AUTH FC LOOP PASSTHRU ZONED PI CLUSTER

# The host driver's own headers, which a package of headers lacks.
nvme-host := $(srctree)/drivers/nvme/host

ifdef KBUILD_EXTMOD
CONFIG_RNVMET ?= m
CONFIG_RNVMET_RDMA ?= $(CONFIG_INFINIBAND_ADDR_TRANS)
CONFIG_RNVMET_TCP ?= $(CONFIG_INET)
CONFIG_RNVMET_TCP_TLS ?= $(and $(filter y,$(CONFIG_RNVMET_TCP)),$(CONFIG_TLS),$(CONFIG_NET_HANDSHAKE),$(CONFIG_NVME_KEYRING))
CONFIG_RNVMET_AUTH ?= $(CONFIG_NVME_AUTH)
CONFIG_RNVMET_FC ?= $(CONFIG_HAS_DMA)
CONFIG_RNVMET_LOOP ?= $(and $(wildcard $(nvme-host)/fabrics.h),$(CONFIG_NVME_FABRICS))
CONFIG_RNVMET_PASSTHRU ?= $(and $(wildcard $(nvme-host)/nvme.h),$(CONFIG_NVME_CORE))
CONFIG_RNVMET_ZONED ?= $(CONFIG_BLK_DEV_ZONED)
CONFIG_RNVMET_PI ?= $(CONFIG_BLK_DEV_INTEGRITY)
CONFIG_RNVMET_CLUSTER ?= $(CONFIG_DLM)

rnvmet-enabled := $(foreach o,$(rnvmet-options),$(if $(filter y m,$(CONFIG_RNVMET_$(o))),CONFIG_RNVMET_$(o)))
rustflags-y += $(addprefix --cfg ,$(rnvmet-enabled))
ccflags-y += $(addprefix -D,$(rnvmet-enabled))
endif

helpers := rust/kernel_ext/bindings/helpers
generated := rust/kernel_ext/bindings/generated.rs
bindings := rust/kernel_ext/bindings/lib.o
kernel_ext := rust/kernel_ext/lib.o
nvme_proto := rust/nvme_proto/src/lib.o
driver := drivers/nvme/rnvmet/rnvmet.o

obj-$(CONFIG_RNVMET) += rnvmet.o
rnvmet-y := $(helpers).o $(bindings) $(kernel_ext) $(nvme_proto) $(driver)

CFLAGS_$(helpers).o := -Wno-missing-prototypes -Wno-missing-declarations -I$(src)/$(dir $(helpers)) \
	-I$(nvme-host)

# $(call crate,NAME): the flags that make an object the library crate NAME.
crate = --crate-name $(1) --emit=metadata=$(obj)/rust/lib$(1).rmeta -L $(obj)/rust

RUSTFLAGS_$(bindings) := $(call crate,rnvmet_bindings)
RUSTFLAGS_$(kernel_ext) := $(call crate,kernel_ext) --extern bindings=$(obj)/rust/librnvmet_bindings.rmeta \
	--cfg linux_$(VERSION)_$(PATCHLEVEL)
RUSTFLAGS_$(nvme_proto) := $(call crate,nvme_proto) --cfg in_kernel
RUSTFLAGS_$(driver) := -L $(obj)/rust --extern kernel_ext --extern nvme_proto
# objtool does not know that an async fn's panic never returns, so a trap has to follow the call.
RUSTFLAGS_$(driver) += -Ztrap-unreachable=no -Cllvm-args=-trap-unreachable

$(obj)/$(bindings): export RNVMET_BINDINGS := $(abspath $(obj)/$(generated))
$(obj)/$(bindings): $(obj)/$(generated)
$(obj)/$(kernel_ext): $(obj)/$(bindings)
$(obj)/$(driver): $(obj)/$(kernel_ext) $(obj)/$(nvme_proto)

# bindgen parses with libclang, so it gets only the flags that bear on types.
bindgen-cflags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) -I$(nvme-host) \
	-include $(srctree)/include/linux/compiler_types.h $(KBUILD_CPPFLAGS) \
	$(filter -D% -std=% -fms-% -f%signed-char -fshort-% -m32 -m64 -fsanitize=kernel-%, \
		$(KBUILD_CFLAGS) $(ccflags-y)) \
	--target=$(shell $(CC) $(CLANG_FLAGS) -dumpmachine) -w -fno-builtin -D__BINDGEN__ \
	$(if $(filter m,$(CONFIG_RNVMET)),-DMODULE) -DKBUILD_MODNAME='"rnvmet"' -DKBUILD_BASENAME='"rnvmet"'

# Linux 7.2 lacks the first.
bindgen-parameters = --newtype-enum dma_data_direction $(shell grep -Ev '^$(pound)|^$$|cfi_encoding|MaybeZeroable' \
	$(srctree)/rust/bindgen_parameters)

# Without rustfmt, the output is one long line.
quiet_cmd_rnvmet_bindgen = BINDGEN $@
      cmd_rnvmet_bindgen = $(BINDGEN) $< $(bindgen-parameters) --rust-target 1.85 --use-core \
	--ctypes-prefix kernel::ffi --no-layout-tests --no-derive-debug -o $@ -- $(bindgen-cflags); \
	sed -Ei 's/RNVMET_CONSTANT_//g; s/pub fn (rnvmet_helper_(\w+))/$(pound)[link_name = "\1"] pub fn \2/g' $@

targets += $(generated)
$(obj)/$(generated): $(src)/$(helpers).c FORCE
	$(call if_changed_dep,rnvmet_bindgen)
