// SPDX-License-Identifier: GPL-2.0

use super::*;

const MANUAL: &str = include_str!("../../../../Documentation/rnvmetctl.rst");

#[test]
fn the_examples_are_valid() {
    let cli = Cli::command();
    let all = cli.get_subcommands().chain([&cli]);
    let examples = all.map(|command| match command.get_after_help() {
        Some(examples) => examples.to_string(),
        None => panic!("{} has no example", command.get_name()),
    });
    let examples = Vec::from_iter(examples).join("\n");
    let commands = examples.lines().flat_map(|line| line.split("&&"));
    let commands: Vec<_> = (commands.map(str::trim))
        .filter(|command| command.starts_with("rnvmetctl"))
        .collect();
    assert!(commands.len() > 40);
    for command in commands {
        let words = command.split(' ').take_while(|word| !word.starts_with('>'));
        assert!(Cli::try_parse_from(words).is_ok(), "{command}");
    }
}

#[test]
fn rates_have_units() {
    for (text, rate) in [
        ("20", 20),
        ("none", 0),
        ("5k", 5000),
        ("100M", 100_000_000),
        ("1.5GB/s", 1_500_000_000),
        ("2MiB", 2 << 20),
    ] {
        assert_eq!(values::rate(text), Ok(rate), "{text}");
    }
    for wrong in [
        "",
        "M",
        "-1",
        "0.5",
        "1e3",
        "100m",
        "100Mb",
        "1,5G",
        "99999999T",
        "inf",
    ] {
        assert!(values::rate(wrong).is_err(), "{wrong}");
    }
}

#[test]
fn metrics_are_for_this_machine_unless_an_address_is_given() {
    for (text, address) in [
        ("9", "127.0.0.1:9"),
        (":9", "127.0.0.1:9"),
        ("::", "[::]:9420"),
        ("0.0.0.0:9", "0.0.0.0:9"),
        ("localhost:9", "127.0.0.1:9"),
    ] {
        assert_eq!(values::listen_address(text).unwrap().to_string(), address);
    }
}

#[test]
fn the_manual_has_every_command_and_option() {
    for command in Cli::command().get_subcommands() {
        let name = command.get_name();
        let (_, section) = MANUAL.split_once(&format!("\n{name}\n---")).expect(name);
        let section = section.split("\n---").next().unwrap();
        for option in command.get_arguments().filter_map(clap::Arg::get_long) {
            let is_common = ["dry-run", "json", "no-save", "nsid"].contains(&option);
            assert!(
                (if is_common { MANUAL } else { section }).contains(&format!("--{option}")),
                "{name} --{option}"
            );
        }
    }
}

/// In the words of the file `commands` of a release.
fn describe(argument: &clap::Arg) -> Vec<String> {
    let takes_value = argument.get_action().takes_values();
    let (name, form) = match (argument.get_long(), argument.get_index()) {
        (Some(long), _) => (format!("--{long}"), takes_value.then_some(" VALUE")),
        (None, index) => (
            format!("argument {}", index.unwrap()),
            (!argument.is_required_set()).then_some(" is optional"),
        ),
    };
    let mut facts = vec![form.unwrap_or_default().to_owned()];
    facts.extend(argument.get_short().map(|short| format!(" is -{short}")));
    for value in argument.get_possible_values() {
        facts.push(format!(" takes {}", value.get_name()));
    }
    for value in argument.get_default_values() {
        facts.push(format!(" defaults to {}", value.to_string_lossy()));
    }
    // A default that depends on other options is only in the help.
    let help = argument.get_help().map(ToString::to_string);
    if let Some((_, value)) = help.as_deref().and_then(|h| h.split_once("[default: ")) {
        facts.push(format!(" defaults to {}", value.trim_end_matches(']')));
    }
    facts.iter().map(|fact| format!("{name}{fact}")).collect()
}

#[test]
fn the_released_commands_and_options_are_kept() {
    let mut cli = Cli::command();
    cli.build();
    let mut lines = Vec::new();
    for command in cli.get_subcommands() {
        let name = command.get_name();
        let facts = command.get_arguments().flat_map(describe);
        lines.extend(facts.map(|fact| format!("{name} {fact}")));
        lines.push(name.to_owned());
    }
    for release in crate::releases::all() {
        release.assert_kept("commands", lines.clone());
    }
}

#[test]
fn nothing_is_exported_to_every_host_unasked() {
    for wrong in [
        "",
        " --any-host --host h",
        " --any-host --auth",
        " --any-host --tls",
    ] {
        let command = format!("rnvmetctl export disk{wrong}");
        assert!(
            Cli::try_parse_from(command.split(' ')).is_err(),
            "{command}"
        );
    }
}
