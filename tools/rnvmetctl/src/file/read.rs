// SPDX-License-Identifier: GPL-2.0

//! From JSON to a configuration.

use super::{
    json::{self, Json, Value},
    Unknown,
};
use crate::{
    model::{
        check_name, join,
        value::{self, Syntax},
        Id, Kind, Naming, Node,
    },
    problem::Problem,
};
use std::collections::HashMap;

#[derive(Default)]
pub struct Findings {
    pub errors: Vec<Problem>,
    pub warnings: Vec<Problem>,
    /// The line of each object, attribute and link, by its path.
    pub lines: HashMap<String, usize>,
}

/// Goes on after whatever leaves the rest of the file readable, to report all that it can.
pub fn read(text: &str, unknown: Unknown, found: &mut Findings) -> Result<Node, Problem> {
    let json = json::parse(text)?;
    let Value::Object(members) = &json.value else {
        let cause = format!("the file holds {}, not an object", json.value.describe());
        return Err(Problem::new("", cause).on_line(json.line));
    };
    let mut lists = members.iter().filter(|(key, _)| key == "hosts");
    let hosts = lists.next().map(|(_, hosts)| hosts);
    // Either list may have the secret of a host that is in the other.
    if let Some((first, (_, second))) = hosts.zip(lists.next()) {
        let cause = format!("\"hosts\" is on line {} too", first.line);
        return Err(Problem::new("", cause).on_line(second.line));
    }
    let mut root = Reader::new(unknown, found).node(Kind::Root, "", &json);
    // An unknown key may be a misspelt "hosts", with the secrets in it.
    let is_doubtful = found.errors.iter().any(|problem| problem.key.is_empty());
    if hosts.is_none_or(|hosts| matches!(hosts.value, Value::Null)) && !is_doubtful {
        add_allowed_hosts(&mut root);
    }
    Ok(root)
}

fn add_allowed_hosts(root: &mut Node) {
    let allowed = root.all(Kind::Subsystem).flat_map(|(_, node)| &node.links);
    for host in allowed.cloned().collect::<Vec<_>>() {
        root.entry(&Id::new(Kind::Host, host));
    }
}

pub struct Reader<'a> {
    unknown: Unknown,
    found: &'a mut Findings,
}

impl<'a> Reader<'a> {
    pub(super) fn new(unknown: Unknown, found: &'a mut Findings) -> Self {
        Self { unknown, found }
    }

    pub fn error(&mut self, at: &Json, key: &str, cause: impl ToString) {
        let problem = Problem::new(key, cause).on_line(at.line);
        self.found.errors.push(problem);
    }

    fn warn(&mut self, at: &Json, key: &str, cause: impl ToString) {
        let problem = Problem::new(key, cause).on_line(at.line);
        self.found.warnings.push(problem);
    }

    fn mismatch(&mut self, at: &Json, key: &str, expected: &str) {
        let found = at.value.describe();
        self.error(at, key, format!("expected {expected}, found {found}"));
    }

    /// Leaves out the members that are null.
    pub fn members<'j>(&mut self, path: &str, json: &'j Json) -> Vec<(&'j str, &'j Json)> {
        let Value::Object(members) = &json.value else {
            self.mismatch(json, path, "an object");
            return Vec::new();
        };
        let mut seen = HashMap::new();
        let mut kept = Vec::new();
        for (key, member) in members {
            if let Some(line) = seen.insert(key, member.line) {
                self.error(member, path, format!("\"{key}\" is on line {line} too"));
            } else if !matches!(member.value, Value::Null) {
                kept.push((key.as_str(), member));
            }
        }
        kept
    }

    fn node(&mut self, kind: Kind, path: &str, json: &Json) -> Node {
        let shape = kind.shape();
        let mut node = Node::default();
        for (key, member) in self.members(path, json) {
            let child = shape.children.iter().find(|kind| kind.shape().list == key);
            if let Some(&child) = child {
                for item in items(member) {
                    self.child(child, path, item, &mut node);
                }
            } else if shape.links.is_some_and(|(links, _)| links == key) {
                self.links(&join(path, key), member, &mut node);
            } else if shape.groups.contains(&key) {
                for (name, value) in self.members(&join(path, key), member) {
                    self.attribute(path, &format!("{key}_{name}"), value, &mut node);
                }
            } else if shape.bare.contains(&key) {
                self.attribute(path, key, member, &mut node);
            } else if name_key(kind) != Some(key) {
                self.unknown_key(kind, path, key, member);
            }
        }
        if kind == Kind::Namespace && !node.attributes.contains_key("enable") {
            self.warn(json, path, "has no \"enable\", so hosts will not see it");
        }
        node
    }

    fn unknown_key(&mut self, kind: Kind, path: &str, key: &str, at: &Json) {
        if self.unknown == Unknown::Skip {
            return self.warn(at, path, format!("skipping the unknown key \"{key}\""));
        }
        let shape = kind.shape();
        let known: Vec<_> = (name_key(kind).into_iter())
            .chain(shape.groups.iter().chain(shape.bare).copied())
            .chain(shape.links.map(|(links, _)| links))
            .chain(shape.children.iter().map(|child| child.shape().list))
            .collect();
        let known = known.join(", ");
        self.error(at, path, format!("unknown key \"{key}\"; known: {known}"));
    }

    fn child(&mut self, kind: Kind, parent_path: &str, json: &Json, parent: &mut Node) {
        let Some(id) = self.id(kind, &join(parent_path, kind.shape().list), json) else {
            return;
        };
        let path = id.under(parent_path);
        if let Some(line) = self.found.lines.insert(path.clone(), json.line) {
            return self.error(json, &path, format!("is on line {line} too"));
        }
        parent.children.insert(id, self.node(kind, &path, json));
    }

    fn id(&mut self, kind: Kind, list: &str, json: &Json) -> Option<Id> {
        let Value::Object(members) = &json.value else {
            self.mismatch(json, list, "an object");
            return None;
        };
        let Some(key) = name_key(kind) else {
            return Some(Id::new(kind, ""));
        };
        let Some((_, name)) = members.iter().find(|(name, _)| name == key) else {
            self.error(json, list, format!("an entry has no \"{key}\""));
            return None;
        };
        let name = match kind.shape().naming {
            Naming::Number(_, min, max) => {
                let syntax = Syntax::Number(min.into(), max.into());
                let text = self.text(list, name, Some(syntax))?;
                let number = syntax.normalize(&text);
                let report = |fault| self.error(name, list, format!("{key} \"{text}\" {fault}"));
                number.map_err(report).ok()?
            }
            _ => self.name(list, name)?,
        };
        Some(Id::new(kind, name))
    }

    fn name(&mut self, list: &str, json: &Json) -> Option<String> {
        let name = self.text(list, json, Some(Syntax::Path))?;
        let fault = match check_name(&name) {
            Ok(()) if name.trim() == name => return Some(name),
            Ok(()) => format!("\"{name}\" starts or ends with a space"),
            Err(fault) => fault.to_owned(),
        };
        self.error(json, list, fault);
        None
    }

    fn links(&mut self, path: &str, json: &Json, node: &mut Node) {
        for item in items(json) {
            if let Some(name) = self.name(path, item) {
                self.found.lines.insert(join(path, &name), item.line);
                node.links.insert(name);
            }
        }
    }

    fn attribute(&mut self, path: &str, name: &str, json: &Json, node: &mut Node) {
        if let Err(fault) = check_name(name) {
            return self.error(json, path, fault);
        }
        let key = join(path, name);
        let syntax = value::syntax(name);
        let Some(text) = self.text(&key, json, syntax) else {
            return;
        };
        let value = match syntax {
            // That is how an attribute that was never set is saved.
            Some(_) if text.trim().is_empty() && syntax != Some(Syntax::Words) => return,
            // Taken as left out, an empty mask would show the namespace to every host.
            Some(Syntax::Words) if text.trim().is_empty() => Ok("-".to_owned()),
            Some(syntax) => syntax.normalize(&text),
            None => {
                self.warn(json, &key, "unknown attribute; it is left to the target");
                Syntax::Path.normalize(&text)
            }
        };
        let earlier = self.found.lines.insert(key.clone(), json.line);
        match (value, earlier) {
            (Ok(value), Some(line)) if value != node.get(name) => {
                self.error(json, &key, format!("has another value on line {line}"));
            }
            (Ok(value), _) => node.set(name, value),
            (Err(fault), _) if syntax == Some(Syntax::Secret) || text.len() > 300 => {
                self.error(json, &key, format!("the value {fault}"));
            }
            (Err(fault), _) => self.error(json, &key, format!("\"{text}\" {fault}")),
        }
    }

    /// Returns a single value as text.
    pub fn text(&mut self, key: &str, json: &Json, syntax: Option<Syntax>) -> Option<String> {
        match (&json.value, syntax) {
            (Value::String(text), _) => return Some(text.clone()),
            (Value::Number(text), _) if text.contains(['e', 'E']) => {
                self.error(json, key, format!("{text} has an exponent; write it out"));
            }
            (Value::Number(text), _) => return Some(text.clone()),
            (Value::Boolean(on), None | Some(Syntax::Boolean)) => {
                return Some(u8::from(*on).to_string());
            }
            (Value::List(words), Some(Syntax::Words)) => {
                let words = words.iter().map(|word| self.name(key, word));
                return Some(words.collect::<Option<Vec<_>>>()?.join(" "));
            }
            (_, Some(Syntax::Boolean)) => self.mismatch(json, key, "true or false"),
            (_, Some(Syntax::Number(..))) => self.mismatch(json, key, "a number"),
            _ => self.mismatch(json, key, "a string"),
        }
        None
    }
}

fn name_key(kind: Kind) -> Option<&'static str> {
    match kind.shape().naming {
        Naming::Single => None,
        Naming::Text(key) | Naming::Number(key, ..) => Some(key),
    }
}

/// A single item stands for a list of one, which is also how PowerShell writes such a list.
pub fn items(json: &Json) -> &[Json] {
    match &json.value {
        Value::List(items) => items,
        _ => std::slice::from_ref(json),
    }
}
