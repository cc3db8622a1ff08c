//! The source is in layers that point one way. It needs no MPI job.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// From the bottom up. A module uses only those on earlier rows.
const LAYERS: &[&[&str]] = &[
    &["sys"],
    &["sync"],
    &["guard"],
    &["error", "report", "status"],
    &["config", "counters", "element", "label"],
    &["failure"],
    &["lease", "wire"],
    &["check"],
    &["progress"],
    &["calls"],
    &["vec"],
    &["remote"],
    &["ops"],
];

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn files_in(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

/// A file without its comments.
fn code(file: &Path) -> String {
    let text = std::fs::read_to_string(file).unwrap();
    text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

/// The first names of the paths that start with `prefix`, those in a `{…}` list too.
fn names_after(prefix: &str, code: &str) -> BTreeSet<String> {
    let first_name = |path: &str| -> String {
        path.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
    };
    let paths = code.split(prefix).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split_once('}').unwrap().0.split(',').collect(),
        None => vec![rest],
    });
    paths.map(first_name).filter(|name| !name.is_empty()).collect()
}

#[test]
fn each_module_uses_only_those_below_it() {
    for (row, modules) in LAYERS.iter().enumerate() {
        let below = LAYERS[..row].concat();
        for module in *modules {
            for file in files_in(&source().join(module)) {
                for used in names_after("crate::", &code(&file).replace("$crate::", "")) {
                    assert!(used == *module || below.contains(&&*used), "{file:?} uses {used}");
                }
            }
        }
    }
    let stem = |entry: std::fs::DirEntry| entry.path().file_stem().unwrap().to_owned();
    for module in source().read_dir().unwrap().map(Result::unwrap).map(stem) {
        let mut known = LAYERS.concat().into_iter().chain(["lib", "pins"]);
        assert!(known.any(|name| module == name), "{module:?} is in no layer");
    }
}

#[test]
fn the_files_of_a_folder_form_no_circle() {
    let roots = files_in(&source()).into_iter().filter(|file| file.ends_with("mod.rs"));
    for folder in roots.map(|root| root.parent().unwrap().to_owned()) {
        let files = files_in(&folder).into_iter().filter(|file| file.parent() == Some(&folder));
        let mut uses: BTreeMap<String, BTreeSet<String>> = files
            .map(|file| {
                let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
                let code = code(&file);
                (name, names_after("super::", code.split("#[cfg(test)]").next().unwrap()))
            })
            .collect();
        let is_lowest = |uses: &BTreeMap<String, BTreeSet<String>>, name: &String| {
            uses[name].iter().all(|used| !uses.contains_key(used))
        };
        while let Some(lowest) = uses.keys().find(|name| is_lowest(&uses, name)).cloned() {
            uses.remove(&lowest);
        }
        assert!(uses.is_empty(), "there is a circle in {folder:?} among {:?}", uses.keys());
    }
}

#[test]
fn lending_knows_no_mpi_and_only_one_place_knows_a_vendor() {
    for file in ["sys", "guard", "lease", "check/judge"]
        .iter()
        .flat_map(|folder| files_in(&source().join(folder)))
    {
        assert!(names_after(" mpi::", &code(&file)).is_empty(), "{file:?} uses MPI");
    }
    for file in files_in(&source()) {
        let names_a_vendor =
            ["Open MPI", "MPICH", "ompi_", "\"ob1"].iter().any(|word| code(&file).contains(word));
        assert!(!names_a_vendor || file.starts_with(source().join("wire/library")), "{file:?}");
    }
}
