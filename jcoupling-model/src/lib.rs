//! Petri nets for jcoupling: the coupling model, state spaces and adapter synthesis.
