// SPDX-License-Identifier: GPL-2.0

//! `nvmet/`.

use super::{host::Hosts, port::Ports, subsystem::Subsystems, tenants, value};
use crate::model::Target;
use kernel::{fmt, prelude::*, sync::Arc};
use kernel_ext::configfs::{Attribute, Directory, Group, Subsystem};

pub(crate) fn register(target: Arc<Target>) -> Result<Subsystem> {
    let root = Group::new(c"nvmet", Root(target.clone()))?
        .with(Group::new(c"subsystems", Subsystems(target.clone()))?)
        .with(Group::new(c"ports", Ports(target.clone()))?)
        .with(Group::new(c"hosts", Hosts(target))?);
    Subsystem::register(root).inspect_err(|&error| {
        if error == EEXIST {
            pr_err!("configfs already has a directory nvmet; unload the nvmet module first\n");
        }
    })
}

struct Root(Arc<Target>);

#[vtable]
impl Directory for Root {
    const ATTRIBUTES: &'static [Attribute<Self>] = &[
        attribute!(
            c"discovery_nqn",
            |root, page| page.bytes_line(root.0.topology.lock().discovery.nqn.as_bytes()),
            |root, value| root.0.set_discovery_nqn(value::nqn(value.line())?),
        ),
        attribute!(
            c"discovery_auth",
            |root, page| page.line(u8::from(
                root.0.topology.lock().discovery.requires_authentication
            )),
            |root, value| root.0.require_discovery_authentication(value.boolean()?),
        ),
        attribute!(
            c"discovery_central_hosts",
            |root, page| tenants::show_hosts(page, &root.0.topology.lock().discovery.central_hosts),
            |root, value| tenants::parse_hosts(value).map(|hosts| root.0.set_central_hosts(hosts)),
        ),
        attribute!(
            c"param_max_buffer_bytes",
            |root, page| page.line(root.0.memory.setting()),
            |root, value| value.unsigned().map(|bytes| root.0.memory.set(bytes)),
        ),
    ];
}

impl fmt::Display for Root {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("nvmet")
    }
}
