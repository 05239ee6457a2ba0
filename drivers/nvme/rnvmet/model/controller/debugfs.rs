// SPDX-License-Identifier: GPL-2.0

//! `nvmet/SUBSYSTEM/ctrlN` in debugfs, with nvmet's names and formats.

use super::Controller;
use crate::model::{psk::Psk, traffic::Counter};
use kernel::{
    debugfs::{Dir, Scope},
    fmt::{self, Formatter},
    prelude::*,
    str::CString,
    sync::Arc,
    uaccess::UserSliceReader,
};
use nvme_proto::property::csts;

type Shown = Arc<Controller>;

/// Dropping it removes the directory, and waits for readers. They take only the controller's locks.
pub(crate) struct DebugDirectory {
    _scope: Pin<KBox<Scope<Shown>>>,
}

impl DebugDirectory {
    pub(crate) fn new(parent: &Dir, controller: &Shown) -> Result<Self> {
        let name = CString::try_from_fmt(fmt!("ctrl{}", controller.id))?;
        let scope = parent.scope(controller.clone(), &name, |shown: &Shown, dir| {
            dir.read_callback_file(c"hostnqn", shown, &hostnqn);
            dir.read_callback_file(c"hostid", shown, &hostid);
            #[cfg(CONFIG_RNVMET_AUTH)]
            dir.read_callback_file(c"dhchap_key", shown, &dhchap_key);
            dir.read_callback_file(c"host_traddr", shown, &host_traddr);
            dir.read_callback_file(c"kato", shown, &kato);
            dir.read_callback_file(c"stats", shown, &stats);
            dir.read_callback_file(c"port", shown, &port);
            dir.read_write_callback_file(c"state", shown, &state, &set_state);
            if Psk::SUPPORTED {
                dir.read_callback_file(c"tls_concat", shown, &tls_concat);
                dir.read_callback_file(c"tls_key", shown, &tls_key);
            }
        });
        let _scope = KBox::pin_init::<core::convert::Infallible>(scope, GFP_KERNEL)?;
        Ok(Self { _scope })
    }
}

/// Without a newline, as nvmet has it.
fn hostnqn(controller: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    write!(f, "{}", controller.host.nqn)
}

fn hostid(controller: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    f.write_fmt(fmt!("{}\n", kernel_ext::util::Uuid(controller.host.id)))
}

/// Tells which secret the admin queue last authenticated with.
#[cfg(CONFIG_RNVMET_AUTH)]
fn dhchap_key(controller: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    let state = controller.lock();
    let credentials = state.credentials.as_ref();
    match credentials.and_then(|c| c.key(nvme_proto::auth::Role::Host)) {
        None => writeln!(f, "none"),
        Some(key) if key.is_superseded() => writeln!(f, "old"),
        Some(_) => writeln!(f, "current"),
    }
}

fn host_traddr(controller: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    writeln!(f, "{}", controller.host_traddr)
}

fn kato(controller: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    let seconds = controller.lock().kato.div_ceil(1000);
    writeln!(f, "{seconds}")
}

/// The errors are those of all its commands, also the ones that named no namespace.
fn stats(controller: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    let errors = controller.lock().errors.count();
    let traffic = controller.counters.total().with(Counter::Errors, errors);
    f.write_fmt(fmt!("{traffic}\n"))
}

fn port(controller: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    writeln!(f, "{}", controller.endpoint.port.id)
}

fn tls_concat(controller: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    let generated = controller.lock().generated_psk.is_some();
    writeln!(f, "{}", u8::from(generated))
}

fn tls_key(controller: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    writeln!(
        f,
        "{:08x}",
        controller.psk.as_ref().map_or(0, |psk| psk.serial())
    )
}

fn state(controller: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    const NAMES: [(u32, &str); 4] = [
        (csts::READY, "ready"),
        (csts::FATAL, "fatal"),
        (csts::SHUTDOWN_OCCURRING, "shutdown"),
        (csts::SHUTDOWN_COMPLETE, "completed"),
    ];
    let status = controller.lock().status();
    let mut names = NAMES.iter().filter(|(bit, _)| status & bit != 0).peekable();
    while let Some((_, name)) = names.next() {
        let end = if names.peek().is_some() { '|' } else { '\n' };
        write!(f, "{name}{end}")?;
    }
    Ok(())
}

fn set_state(controller: &Shown, text: &mut UserSliceReader) -> Result {
    let mut buffer = [0; 15];
    let word = buffer.get_mut(..text.len()).ok_or(EINVAL)?;
    text.read_slice(word)?;
    if !word.starts_with(b"fatal") {
        return Err(EINVAL);
    }
    controller.fail("the administrator said so");
    Ok(())
}
