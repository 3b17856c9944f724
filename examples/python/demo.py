"""Run `niobus serve`, and then `python3 demo.py [HOST:PORT]`."""

import asyncio
import sys

from niobus import Message, connect


async def main(address: str) -> None:
    async with connect(address) as client:
        storms = await client.subscribe("weather.>", filter="wind > 35")
        await client.publish(Message("weather.oslo", b"calm", {"wind": 4}))
        await client.publish(Message("weather.bergen", b"gale", {"wind": 41}))
        print("filtered:", (await storms.receive()).message.body.decode())

        orders = await client.subscribe("orders.>", durable="billing")
        await client.publish(Message("orders.new", b"an umbrella"))
        order = await orders.receive()
        print("stored:", order.message.body.decode())
        orders.ack(order)
        await client.sync_acks()

        questions = await client.subscribe("text.upper")
        answer = asyncio.create_task(client.request(Message("text.upper", b"hello")))
        question = (await questions.receive()).message
        await client.reply(question, question.body.upper())
        print("reply:", (await answer).body.decode())


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7411"))
