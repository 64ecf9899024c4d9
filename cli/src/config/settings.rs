//! A daemon's flags as text, wherever they came from, for the code that treats all daemons alike.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    str::FromStr,
};

use clap::{Arg, ArgMatches, CommandFactory};

use crate::arguments::Cli;

/// The values of each flag that has any, defaults included, by its long name.
#[derive(Clone, Default)]
pub struct Settings {
    values: BTreeMap<String, Vec<String>>,
    files: Vec<PathBuf>,
}

fn names_file(argument: &Arg) -> bool {
    argument.get_value_names().is_some_and(|names| names.iter().any(|name| name == "FILE"))
}

impl Settings {
    /// `given` is the whole command line.
    pub fn of(given: &ArgMatches) -> Self {
        let mut settings = Self::default();
        let mut root = Cli::command();
        root.build();
        let Some((name, given)) = given.subcommand() else { return settings };
        for argument in
            root.find_subcommand(name).into_iter().flat_map(clap::Command::get_arguments)
        {
            let (Some(flag), Ok(Some(raw))) =
                (argument.get_long(), given.try_get_raw(argument.get_id().as_str()))
            else {
                continue;
            };
            if names_file(argument) && flag != "call-records" {
                settings.files.extend(raw.clone().map(PathBuf::from));
            }
            settings.values.insert(
                flag.to_owned(),
                raw.map(|value| value.to_string_lossy().into_owned()).collect(),
            );
        }
        settings
    }

    /// Values that are no `T` are left out.
    pub fn get<T: FromStr>(&self, flag: &str) -> Vec<T> {
        self.values.get(flag).into_iter().flatten().filter_map(|value| value.parse().ok()).collect()
    }

    pub fn set(&mut self, flag: &str, values: Vec<String>) {
        self.values.insert(flag.to_owned(), values);
    }

    /// The files that the daemon reads, its configuration among them.
    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// The flags that have other values in `other`.
    pub fn differences(&self, other: &Self) -> BTreeSet<String> {
        let flags = self.values.keys().chain(other.values.keys());
        flags.filter(|flag| self.values.get(*flag) != other.values.get(*flag)).cloned().collect()
    }
}
