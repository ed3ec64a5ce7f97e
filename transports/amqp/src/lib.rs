//! The RabbitMQ transport of jcoupling.
