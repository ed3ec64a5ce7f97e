//! Compiles and runs the Rust snippets of the manual.

macro_rules! pages {
    ($($name:ident = $path:literal,)+) => {
        $(#[doc = include_str!($path)]
        mod $name {})+
    };
}

pages! {
    readme = "../README.md",
    cli = "../docs/cli.md",
    local = "../docs/local.md",
    recipes = "../docs/recipes.md",
    selectors = "../docs/selectors.md",
    transports = "../docs/transports.md",
}
