// SPDX-License-Identifier: GPL-2.0

//! From a configuration to JSON, with the keys and types that nvmetcli expects.

use crate::model::{Id, Kind, Naming, Node};
use serde_json::{json, Value};

pub fn to_json(config: &Node) -> String {
    format!("{:#}\n", object(&Id::new(Kind::Root, ""), config))
}

fn object(id: &Id, node: &Node) -> Value {
    let shape = id.kind.shape();
    let mut json = json!({});
    match (shape.naming, id.number) {
        (Naming::Single, _) => {}
        (Naming::Number(key, ..), Some(number)) => json[key] = number.into(),
        (Naming::Number(key, ..) | Naming::Text(key), _) => json[key] = id.name.as_str().into(),
    }
    for (name, value) in &node.attributes {
        if let Some((group, key)) = shape.split(name) {
            json[group][key] = value.as_str().into();
        }
        // nvmetcli never writes this key, and fails on it.
        let omitted = id.kind == Kind::Passthru && name == "enable" && value == "0";
        if shape.bare.contains(&name.as_str()) && !omitted {
            json[name] = value.parse::<u32>().map_or(json!(value), Value::from);
        }
    }
    if let Some((key, _)) = shape.links {
        json[key] = json!(node.links);
    }
    for &kind in shape.children {
        let children = node.all(kind).map(|(id, child)| object(id, child));
        json[kind.shape().list] = children.collect();
    }
    json
}
