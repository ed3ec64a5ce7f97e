"""Another application on the same broker. Usage: peer.py URL SCENARIO NAME.

Each line that it prints is read by the test, which checks it.
"""

import datetime
import decimal
import json
import sys

import pika

url, scenario, name = sys.argv[1:]
connection = pika.BlockingConnection(pika.URLParameters(url))
channel = connection.channel()


def say(value):
    print(json.dumps(value, sort_keys=True, default=repr), flush=True)


def publish(body, exchange="", key=name, **properties):
    channel.basic_publish(exchange, key, body, pika.BasicProperties(**properties))


def take(queue):
    for method, properties, body in channel.consume(queue, auto_ack=True, inactivity_timeout=120):
        assert method, "nothing came"
        return properties, body


def private_queue():
    return channel.queue_declare("", exclusive=True).method.queue


def publish_every_type():
    channel.confirm_delivery()
    arguments = {"x-max-priority": 5, "x-message-ttl": 600000, "x-dead-letter-exchange": "amq.fanout"}
    channel.queue_declare(name, durable=True, arguments=arguments)
    publish(b"bare")
    headers = {
        "bool": True,
        "int": -7,
        "long": 2**40,
        "text": "é",
        "bytes": b"\xff\x00",
        "decimal": decimal.Decimal("-12.5"),
        "timestamp": datetime.datetime(2001, 9, 9, 1, 46, 40),
        "void": None,
        "table": {"list": [1, "two", None, {"deep": False}]},
    }
    publish(b"\xff\xfe", message_id="ID:1", timestamp=1000000000, content_encoding="gzip", headers=headers)
    deep = 1
    for _ in range(100):
        deep = [deep]
    publish(b"unreadable", correlation_id=b"a\xff\x00", headers={b"name\xfe": 1, "deep": deep})
    publish(b"after")
    say("published")


def read_retried():
    properties, _ = take(name)
    say([properties.content_encoding, properties.headers["table"], str(properties.headers["decimal"])])


def read_ours():
    queue = private_queue()
    channel.queue_bind(queue, "amq.topic", name)
    say("bound")
    for source in (queue, name):
        properties, body = take(source)
        channel.cancel()
        headers = {key: value for key, value in properties.headers.items() if not key.startswith("jc.")}
        fields = "message_id content_type correlation_id reply_to delivery_mode".split()
        say({"body": body.decode(), "headers": headers, **{field: getattr(properties, field) for field in fields}})


def read_offer():
    properties, body = take(name)
    say([properties.type, body.decode(), sorted(properties.headers), properties.reply_to])


def publish_prices():
    channel.confirm_delivery()
    for price in (1, 20):
        publish(str(price).encode(), exchange="amq.topic", headers={"price": price})
    say("published")


def request():
    for reply_to in (private_queue(), "amq.rabbitmq.reply-to"):
        replies = []
        tag = channel.basic_consume(reply_to, lambda _, __, *reply: replies.append(reply), auto_ack=True)
        for number, question in enumerate((b"hammer", b"")):
            publish(question, reply_to=reply_to, correlation_id=f"q{number}")
            while not replies:
                connection.process_data_events(1)
            properties, body = replies.pop()
            say([properties.correlation_id, body.decode(), properties.headers.get("jc.fault.code")])
        channel.basic_cancel(tag)


def respond():
    channel.queue_declare(name, durable=True)
    say("serving")
    requests = [take(name) for _ in range(3)]
    for properties, body in reversed(requests):
        publish(body.upper(), key=properties.reply_to, correlation_id=properties.correlation_id)
    say(requests[1][0].correlation_id)


globals()[scenario]()
connection.close()
