//! The grammar, by recursive descent from the loosest operator to the tightest.

use super::Mistake;
use super::lexer::{Kind, Token};
use super::like::Like;
use super::number::{Number, OUT_OF_RANGE};
use super::tree::{Comparison, Expr, Identifier, Operator, Type};

/// Bounds the stack that parsing, matching and dropping use.
const MAX_DEPTH: usize = 64;

type Parsed<T = Expr> = Result<T, Mistake>;

pub(super) fn parse(text: &str) -> Parsed {
    let mut parser = Parser { text, next: Token::read(text, 0)?, depth: 0 };
    if parser.next.kind == Kind::End {
        return Ok(Expr::Bool(true));
    }
    let start = parser.next.offset;
    let condition = parser.disjunction()?;
    parser.expect(Kind::End, "an operator or the end")?;
    require(Type::Condition, start, condition)
}

/// Refuses an operand that would have the wrong type whatever the message.
fn require(wanted: Type, offset: usize, operand: Expr) -> Parsed {
    match operand.known_type() {
        Some(found) if found != wanted => {
            Err(Mistake::new(offset, format!("expected {}, found {}", wanted.noun(), found.noun())))
        }
        _ => Ok(operand),
    }
}

struct Parser<'a> {
    text: &'a str,
    next: Token<'a>,
    depth: usize,
}

type Rule<'a> = fn(&mut Parser<'a>) -> Parsed;

impl<'a> Parser<'a> {
    fn disjunction(&mut self) -> Parsed {
        self.logical_chain(Kind::Or, Self::conjunction, Expr::Or)
    }

    fn conjunction(&mut self) -> Parsed {
        self.logical_chain(Kind::And, Self::negation, Expr::And)
    }

    fn logical_chain(&mut self, joint: Kind, operand: Rule<'a>, build: fn(Vec<Expr>) -> Expr) -> Parsed {
        let start = self.next.offset;
        let first = operand(self)?;
        if self.next.kind != joint {
            return Ok(first);
        }
        let mut operands = vec![require(Type::Condition, start, first)?];
        while self.accept(joint)? {
            operands.push(self.typed(Type::Condition, operand)?);
        }
        Ok(build(operands))
    }

    fn negation(&mut self) -> Parsed {
        match self.next.kind {
            Kind::Not => Ok(Expr::Not(self.nested(|parser| parser.typed(Type::Condition, Self::negation))?.into())),
            _ => self.predicate(),
        }
    }

    fn predicate(&mut self) -> Parsed {
        let start = self.next.offset;
        let subject = self.sum()?;
        match self.next.kind {
            Kind::Comparison(comparison) => self.comparison(start, subject, comparison),
            Kind::Not | Kind::Between | Kind::In | Kind::Like | Kind::Is => self.test(start, subject),
            _ => Ok(subject),
        }
    }

    fn comparison(&mut self, start: usize, left: Expr, comparison: Comparison) -> Parsed {
        self.advance()?;
        let operands = match comparison.orders() {
            true => [require(Type::Number, start, left)?, self.typed(Type::Number, Self::sum)?],
            false => [left, self.sum()?],
        };
        Ok(Expr::Compare(comparison, operands.into()))
    }

    /// `BETWEEN`, `IN`, `LIKE` or `IS NULL`, each with or without `NOT`.
    fn test(&mut self, start: usize, subject: Expr) -> Parsed {
        let header = |subject, test: &str| match subject {
            Expr::Header(identifier) => Ok(identifier),
            _ => Err(Mistake::new(start, format!("{test} needs a header name on its left"))),
        };
        let is = self.accept(Kind::Is)?;
        let negated = self.accept(Kind::Not)?;
        let test = if is {
            self.expect(Kind::Null, "NULL")?;
            Expr::IsNull(header(subject, "IS NULL")?)
        } else if self.accept(Kind::In)? {
            Expr::In(header(subject, "IN")?, self.string_list()?)
        } else if self.accept(Kind::Like)? {
            Expr::Like(header(subject, "LIKE")?, self.pattern()?.into())
        } else {
            self.expect(Kind::Between, "BETWEEN, IN or LIKE")?;
            let (value, low) = (require(Type::Number, start, subject)?, self.typed(Type::Number, Self::sum)?);
            self.expect(Kind::And, "AND")?;
            return Ok(Expr::Between { negated, operands: [value, low, self.typed(Type::Number, Self::sum)?].into() });
        };
        Ok(if negated { Expr::Not(test.into()) } else { test })
    }

    fn string_list(&mut self) -> Parsed<Box<[Box<str>]>> {
        self.expect(Kind::Open, "`(`")?;
        let mut strings = vec![self.string()?.into_boxed_str()];
        while self.accept(Kind::Comma)? {
            strings.push(self.string()?.into());
        }
        self.expect(Kind::Close, "`,` or `)`")?;
        strings.sort_unstable();
        Ok(strings.into())
    }

    fn pattern(&mut self) -> Parsed<Like> {
        let start = self.next.offset;
        let pattern = self.string()?;
        let mut escape = None;
        if self.accept(Kind::Escape)? {
            let not_one = Mistake::new(self.next.offset, "ESCAPE takes exactly one character");
            escape = Some(self.string()?.parse().map_err(|_| not_one)?);
        }
        Like::new(&pattern, escape).map_err(|cause| Mistake::new(start, cause))
    }

    fn string(&mut self) -> Parsed<String> {
        Ok(self.expect(Kind::Text, "a string in single quotes")?.unquoted())
    }

    fn sum(&mut self) -> Parsed {
        self.arithmetic_chain([Operator::Add, Operator::Subtract], Self::product)
    }

    fn product(&mut self) -> Parsed {
        self.arithmetic_chain([Operator::Multiply, Operator::Divide], Self::factor)
    }

    fn arithmetic_chain(&mut self, operators: [Operator; 2], operand: Rule<'a>) -> Parsed {
        let start = self.next.offset;
        let first = operand(self)?;
        let mut steps = Vec::new();
        while let Kind::Operator(operator) = self.next.kind
            && operators.contains(&operator)
        {
            self.advance()?;
            steps.push((operator, self.typed(Type::Number, operand)?));
        }
        if steps.is_empty() {
            return Ok(first);
        }
        Ok(Expr::Arithmetic(require(Type::Number, start, first)?.into(), steps))
    }

    fn factor(&mut self) -> Parsed {
        match self.next.kind {
            Kind::Operator(Operator::Add) => {
                self.nested(|parser| Ok(Expr::Plus(parser.typed(Type::Number, Self::factor)?.into())))
            }
            Kind::Operator(Operator::Subtract) => self.nested(Self::negative),
            Kind::Open => {
                let inner = self.nested(Self::disjunction)?;
                self.expect(Kind::Close, "an operator or `)`")?;
                Ok(inner)
            }
            _ => self.atom(),
        }
    }

    fn negative(&mut self) -> Parsed {
        if self.accept(Kind::Number(Number::MagnitudeOfMin))? {
            return Ok(Expr::Int(i64::MIN));
        }
        Ok(Expr::Minus(self.typed(Type::Number, Self::factor)?.into()))
    }

    fn atom(&mut self) -> Parsed {
        let token = self.next;
        let atom = match token.kind {
            Kind::Identifier => Expr::Header(Identifier::new(token.text)),
            Kind::Text => Expr::Text(token.unquoted().into()),
            Kind::Bool(value) => Expr::Bool(value),
            Kind::Number(Number::Int(value)) => Expr::Int(value),
            Kind::Number(Number::Float(value)) => Expr::Float(value),
            Kind::Number(Number::MagnitudeOfMin) => return Err(Mistake::new(token.offset, OUT_OF_RANGE)),
            Kind::Null => return Err(Mistake::new(token.offset, "NULL is not a value; write IS NULL or IS NOT NULL")),
            _ => return Err(self.unexpected("a header name or a value")),
        };
        self.advance()?;
        Ok(atom)
    }

    fn typed(&mut self, wanted: Type, rule: Rule<'a>) -> Parsed {
        require(wanted, self.next.offset, rule(self)?)
    }

    /// Steps over a token that opens a level, and parses what it encloses.
    fn nested(&mut self, rule: Rule<'a>) -> Parsed {
        if self.depth == MAX_DEPTH {
            return Err(Mistake::new(self.next.offset, format!("a selector may nest at most {MAX_DEPTH} deep")));
        }
        self.advance()?;
        self.depth += 1;
        let inner = rule(self);
        self.depth -= 1;
        inner
    }

    fn advance(&mut self) -> Parsed<Token<'a>> {
        let following = Token::read(self.text, self.next.end())?;
        Ok(std::mem::replace(&mut self.next, following))
    }

    fn accept(&mut self, kind: Kind) -> Parsed<bool> {
        if self.next.kind == kind { self.advance().map(|_| true) } else { Ok(false) }
    }

    fn expect(&mut self, kind: Kind, wanted: &str) -> Parsed<Token<'a>> {
        if self.next.kind == kind { self.advance() } else { Err(self.unexpected(wanted)) }
    }

    fn unexpected(&self, wanted: &str) -> Mistake {
        Mistake::new(self.next.offset, format!("expected {wanted}, found {}", self.next.describe()))
    }
}
