//! Imports go down the layers only, and no files import each other in a circle.

use proc_macro2::{TokenStream, TokenTree};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// From the bottom up. Those that share a place import nothing from each other.
const LAYERS: [&str; 17] = [
    "os",
    "settings",
    "page",
    "block",
    "budget",
    "genalloc slab slob slub",
    "magazine",
    "thread",
    "separate",
    "reclaim",
    "heap",
    "hardened",
    "inspect",
    "control",
    "entry",
    "api",
    "c model",
];

/// Each file, and the files that it names.
type Imports = BTreeMap<PathBuf, BTreeSet<PathBuf>>;

/// The file of the module whose children are in `folder`, if there is such a module.
fn file_of(folder: &Path) -> Option<PathBuf> {
    let files = ["mod.rs", "lib.rs", "main.rs"].map(|name| folder.join(name));
    files.into_iter().chain([folder.with_extension("rs")]).find(|file| file.is_file())
}

/// Follows the path in `tokens` down from `module` as far as it names modules.
fn follow(module: &Path, tokens: &[TokenTree], found: &mut BTreeSet<PathBuf>) {
    match tokens {
        [TokenTree::Punct(colon), _, rest @ ..] if colon.as_char() == ':' => {
            follow(module, rest, found)
        }
        [TokenTree::Ident(name), rest @ ..] if name == "super" => {
            follow(module.parent().unwrap(), rest, found)
        }
        [TokenTree::Ident(name), rest @ ..]
            if file_of(&module.join(name.to_string())).is_some() =>
        {
            let goes_on = matches!(rest, [TokenTree::Punct(colon), ..] if colon.as_char() == ':');
            follow(&module.join(name.to_string()), if goes_on { rest } else { &[] }, found)
        }
        [TokenTree::Group(list), ..] => {
            let list: Vec<_> = list.stream().into_iter().collect();
            let items = list
                .split(|token| matches!(token, TokenTree::Punct(comma) if comma.as_char() == ','));
            items.filter(|item| !item.is_empty()).for_each(|item| follow(module, item, found));
        }
        // The one module that is in a file of another name.
        [TokenTree::Ident(name), ..] if name == "arch" => {
            found.extend(["x86_64.rs", "aarch64.rs"].map(|file| module.join(file)))
        }
        _ => found.extend(file_of(module)),
    }
}

fn scan(root: &Path, module: &Path, code: TokenStream, found: &mut BTreeSet<PathBuf>) {
    let tokens: Vec<_> = code.into_iter().collect();
    for index in 0..tokens.len() {
        match &tokens[index..] {
            [TokenTree::Ident(word), TokenTree::Ident(name), ..]
                if word == "mod" && name == "tests" =>
            {
                return;
            }
            [TokenTree::Ident(word), TokenTree::Ident(name), ..] if word == "mod" => {
                found.extend(file_of(&module.join(name.to_string())))
            }
            [TokenTree::Ident(word), rest @ ..] if matches!(rest, [TokenTree::Punct(colon), ..] if colon.as_char() == ':') => {
                match word.to_string().as_str() {
                    "crate" => follow(root, rest, found),
                    "super" => follow(module.parent().unwrap(), rest, found),
                    _ => {}
                }
            }
            [TokenTree::Group(group), ..] => scan(root, module, group.stream(), found),
            _ => {}
        }
    }
}

fn imports(root: &Path) -> Imports {
    let (mut all, mut folders) = (Imports::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for file in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if file.is_dir() {
                folders.push(file);
                continue;
            }
            let module = if file_of(&folder).as_ref() == Some(&file) {
                folder.clone()
            } else {
                file.with_extension("")
            };
            let (code, found) =
                (std::fs::read_to_string(&file).unwrap(), all.entry(file.clone()).or_default());
            scan(root, &module, code.parse().unwrap(), found);
            found.remove(&file);
        }
    }
    all
}

/// The files on circles: those that are left once all that import none, or that none imports, are
/// gone.
fn in_circles(mut imports: Imports) -> Vec<PathBuf> {
    loop {
        let before = imports.clone();
        imports.retain(|file, its| {
            its.iter().any(|other| before.contains_key(other))
                && before.values().any(|others| others.contains(file))
        });
        if imports.len() == before.len() {
            return imports.into_keys().collect();
        }
    }
}

fn against_the_layers(root: &Path) -> Vec<(PathBuf, PathBuf)> {
    let layer = |file: &Path| {
        let name = file
            .strip_prefix(root)
            .unwrap()
            .iter()
            .next()
            .unwrap()
            .to_str()
            .unwrap()
            .trim_end_matches(".rs");
        let place = LAYERS.iter().position(|layers| layers.split(' ').any(|layer| layer == name));
        (
            place.or((name == "lib").then_some(LAYERS.len())).expect("a new layer needs its place"),
            name.to_owned(),
        )
    };
    let pairs = imports(root)
        .into_iter()
        .flat_map(|(file, its)| its.into_iter().map(move |other| (file.clone(), other)));
    pairs
        .filter(|(file, other)| layer(other) != layer(file) && layer(other).0 >= layer(file).0)
        .collect()
}

fn source(folder: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)
}

#[test]
fn imports_go_down_the_layers() {
    assert_eq!(against_the_layers(&source("src")), []);
}

#[test]
fn no_files_import_each_other() {
    for folder in ["src", "cli/src", "measure/src", "bench-programs/src"] {
        assert_eq!(in_circles(imports(&source(folder))), [] as [PathBuf; 0]);
    }
}

#[test]
fn both_faults_are_found() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| folder.path().join(name);
    for (name, code) in [
        ("os.rs", "fn f() { crate::heap::g() }"),
        ("heap.rs", "use crate::{os::f, slub};"),
        ("slub.rs", ""),
    ] {
        std::fs::write(file(name), code).unwrap();
    }
    assert_eq!(against_the_layers(folder.path()), [(file("os.rs"), file("heap.rs"))]);
    assert_eq!(in_circles(imports(folder.path())), [file("heap.rs"), file("os.rs")]);
}
