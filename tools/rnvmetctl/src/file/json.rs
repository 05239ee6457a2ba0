// SPDX-License-Identifier: GPL-2.0

//! JSON values that know their lines. Numbers keep their spelling, and objects their repeated keys.

use crate::problem::Problem;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::fmt;

/// A real file has 6 levels.
const MAX_DEPTH: usize = 32;

pub struct Json {
    pub line: usize,
    pub value: Value,
}

pub enum Value {
    Null,
    Boolean(bool),
    Number(String),
    String(String),
    List(Vec<Json>),
    Object(Vec<(String, Json)>),
}

impl Value {
    pub fn describe(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Boolean(_) => "a boolean",
            Self::Number(_) => "a number",
            Self::String(_) => "a string",
            Self::List(_) => "a list",
            Self::Object(_) => "an object",
        }
    }
}

pub fn parse(text: &str) -> Result<Json, Problem> {
    if text.trim().is_empty() {
        return Err(Problem::new("", "the file is empty"));
    }
    check_depth(text)?;
    let whole = serde_json::from_str(text).map_err(|error| syntax_error(text, &error))?;
    let mut parser = Parser {
        text,
        offset: 0,
        line: 1,
    };
    parser.value(whole)
}

/// Runs before anything is built, since the parser passes over the text once for each level.
fn check_depth(text: &str) -> Result<(), Problem> {
    let (mut depth, mut line, mut in_string, mut escaped) = (0usize, 1, false, false);
    for byte in text.bytes() {
        match byte {
            b'\n' => line += 1,
            b'"' if !escaped => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        escaped = byte == b'\\' && !escaped;
        if depth > MAX_DEPTH {
            let cause = format!("the file is nested more than {MAX_DEPTH} levels deep");
            return Err(Problem::new("", cause).on_line(line));
        }
    }
    Ok(())
}

fn syntax_error(text: &str, error: &serde_json::Error) -> Problem {
    let line = text.lines().nth(error.line().saturating_sub(1));
    let (before, rest) = line
        .and_then(|line| line.split_at_checked(error.column().saturating_sub(1)))
        .unwrap_or_default();
    let earlier = text.lines().take(error.line().saturating_sub(1));
    let last = earlier
        .chain([before])
        .filter_map(|line| line.trim().chars().last())
        .last();
    let cause = match rest.chars().next() {
        _ if error.is_eof() => "the file ends too soon".into(),
        Some('/' | '#') => "JSON has no comments".into(),
        Some('\'' | '‘' | '“' | '”') => "JSON needs straight double quotes".into(),
        Some(']' | '}') if last == Some(',') => {
            "the comma before this bracket is one too many".into()
        }
        Some(found) if without_position(error) == "expected value" => {
            format!("no JSON value starts with {found}; a string needs double quotes")
        }
        _ => without_position(error),
    };
    let cause = format!("{cause} (column {})", error.column());
    Problem::new("", cause).on_line(error.line())
}

fn without_position(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.split(" at line ").next().unwrap_or("").to_owned()
}

/// Visits values in the order of the text, and counts the lines on its way.
struct Parser<'a> {
    text: &'a str,
    offset: usize,
    line: usize,
}

impl<'a> Parser<'a> {
    fn value(&mut self, raw: &'a RawValue) -> Result<Json, Problem> {
        let raw = raw.get();
        let offset = raw.as_ptr().addr() - self.text.as_ptr().addr();
        self.line += self.text[self.offset..offset].matches('\n').count();
        self.offset = offset;
        let line = self.line;
        let fault = |error| Problem::new("", without_position(&error)).on_line(line);
        let value = match raw.as_bytes()[0] {
            b'n' => Value::Null,
            b't' | b'f' => Value::Boolean(raw == "true"),
            b'"' => Value::String(serde_json::from_str(raw).map_err(fault)?),
            b'[' => {
                let items: Vec<&RawValue> = serde_json::from_str(raw).map_err(fault)?;
                let items = items.into_iter().map(|item| self.value(item));
                Value::List(items.collect::<Result<_, _>>()?)
            }
            b'{' => {
                let members = serde_json::Deserializer::from_str(raw).deserialize_map(Members);
                let members = members.map_err(fault)?.into_iter();
                let members = members.map(|(key, member)| Ok((key, self.value(member)?)));
                Value::Object(members.collect::<Result<_, _>>()?)
            }
            _ => Value::Number(raw.to_owned()),
        };
        Ok(Json { line, value })
    }
}

struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(String, &'a RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
