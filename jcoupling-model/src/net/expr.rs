//! Arc inscriptions.

use std::fmt::{self, Debug, Display};
use std::sync::Arc;

use crate::Token;
use crate::token::listed;

/// A variable. All arcs and guards of one transition share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Var(pub &'static str);

/// What an arc carries: a constant, a [`Var`], a tuple of expressions, or a [`call`].
///
/// On an input arc it is a pattern, which binds its variables to parts of a token.
#[derive(Clone, Debug)]
pub struct Expr(Kind);

#[derive(Clone, Debug)]
enum Kind {
    Const(Token),
    Var(Var),
    Tuple(Vec<Expr>),
    Call(Function<Token>),
}

/// An expression computed from variables that input arcs have bound. `name` labels it in drawings.
pub fn call<const N: usize, T: Into<Token>>(
    name: &str,
    arguments: [Var; N],
    function: impl Fn([&Token; N]) -> T + Send + Sync + 'static,
) -> Expr {
    let function = Function::new(name, arguments, move |values| function(values).into());
    Expr(Kind::Call(function))
}

impl Expr {
    pub(crate) fn matches(&self, token: &Token, binding: &mut Binding) -> bool {
        match (&self.0, token) {
            (Kind::Const(constant), _) => constant == token,
            (Kind::Var(var), _) => match binding.get(*var) {
                Some(bound) => bound == token,
                None => {
                    binding.0.push((*var, token.clone()));
                    true
                }
            },
            (Kind::Tuple(parts), Token::Tuple(fields)) if parts.len() == fields.len() => {
                let mut pairs = parts.iter().zip(&**fields);
                pairs.all(|(part, field)| part.matches(field, binding))
            }
            (Kind::Tuple(_), _) => false,
            (Kind::Call(function), _) => function.apply(binding) == *token,
        }
    }

    pub(crate) fn evaluate(&self, binding: &Binding) -> Token {
        match &self.0 {
            Kind::Const(token) => token.clone(),
            Kind::Var(var) => binding.value(*var).clone(),
            Kind::Tuple(parts) => Token::Tuple(parts.iter().map(|p| p.evaluate(binding)).collect()),
            Kind::Call(function) => function.apply(binding),
        }
    }

    /// Fails with a variable that is needed and not in `bound`. A pattern adds those that it binds.
    pub(crate) fn check(&self, bound: &mut Vec<Var>, is_pattern: bool) -> Result<(), Var> {
        match &self.0 {
            Kind::Const(_) => Ok(()),
            Kind::Var(var) if bound.contains(var) => Ok(()),
            Kind::Var(var) => is_pattern.then(|| bound.push(*var)).ok_or(*var),
            Kind::Tuple(parts) => parts.iter().try_for_each(|p| p.check(bound, is_pattern)),
            Kind::Call(function) => function.check(bound),
        }
    }
}

impl From<Var> for Expr {
    fn from(var: Var) -> Self {
        Self(Kind::Var(var))
    }
}

macro_rules! constants {
    ($($constant:ty),*) => {$(
        impl From<$constant> for Expr {
            fn from(constant: $constant) -> Self {
                Self(Kind::Const(constant.into()))
            }
        }
    )*};
}
constants!(Token, (), i64, &str);

impl<A: Into<Expr>, B: Into<Expr>> From<(A, B)> for Expr {
    fn from((a, b): (A, B)) -> Self {
        Self(Kind::Tuple(vec![a.into(), b.into()]))
    }
}

impl<A: Into<Expr>, B: Into<Expr>, C: Into<Expr>> From<(A, B, C)> for Expr {
    fn from((a, b, c): (A, B, C)) -> Self {
        Self(Kind::Tuple(vec![a.into(), b.into(), c.into()]))
    }
}

impl Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Const(Token::Text(word)) => write!(f, "'{word}'"),
            Kind::Const(token) => write!(f, "{token}"),
            Kind::Var(var) => f.write_str(var.0),
            Kind::Tuple(parts) => write!(f, "({})", listed(parts)),
            Kind::Call(function) => write!(f, "{function:?}"),
        }
    }
}

/// A Rust closure with the name and arguments that it shows in drawings.
#[derive(Clone)]
pub(crate) struct Function<T> {
    name: String,
    arguments: Vec<Var>,
    body: Arc<dyn Fn(&Binding) -> T + Send + Sync>,
}

impl<T> Function<T> {
    pub fn new<const N: usize>(
        name: &str,
        arguments: [Var; N],
        body: impl Fn([&Token; N]) -> T + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.to_owned(),
            arguments: arguments.to_vec(),
            body: Arc::new(move |binding| body(arguments.map(|var| binding.value(var)))),
        }
    }

    pub fn apply(&self, binding: &Binding) -> T {
        (self.body)(binding)
    }

    pub fn check(&self, bound: &[Var]) -> Result<(), Var> {
        let unbound = self.arguments.iter().find(|var| !bound.contains(var));
        unbound.map_or(Ok(()), |var| Err(*var))
    }
}

impl<T> Debug for Function<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let arguments = listed(self.arguments.iter().map(|var| var.0));
        write!(f, "{}({arguments})", self.name)
    }
}

/// The values of a transition's variables in one firing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Binding(pub Vec<(Var, Token)>);

impl Binding {
    pub fn get(&self, var: Var) -> Option<&Token> {
        let mut bound = self.0.iter();
        bound.find(|(name, _)| *name == var).map(|(_, token)| token)
    }

    /// Nets are checked for unbound variables before they run, so the dot is never seen.
    fn value(&self, var: Var) -> &Token {
        self.get(var).unwrap_or(&Token::Dot)
    }
}
