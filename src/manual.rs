//! Compiles and runs the Rust snippets of the manual.

macro_rules! pages {
    ($($name:ident = $path:literal,)+) => {
        $(#[doc = include_str!($path)]
        mod $name {})+
    };
}

pages! {
    readme = "../README.md",
    amqp = "../docs/amqp.md",
    architecture = "../docs/architecture.md",
    cli = "../docs/cli.md",
    compare = "../docs/compare.md",
    local = "../docs/local.md",
    models = "../docs/models.md",
    patterns = "../docs/patterns.md",
    performance = "../docs/performance.md",
    quic = "../docs/quic.md",
    quic_protocol = "../docs/quic-protocol.md",
    recipes = "../docs/recipes.md",
    reliability = "../docs/reliability.md",
    routes = "../docs/routes.md",
    selectors = "../docs/selectors.md",
    semantics = "../docs/semantics.md",
    transports = "../docs/transports.md",
}
