//! The commands on RabbitMQ, and hubs in front of it.
